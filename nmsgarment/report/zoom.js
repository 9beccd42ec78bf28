// Draws the torques that zoom.py has packed. Names from the study go into the page as text alone, never into Bokeh.
(() => {
  const UNKNOWN = -32768, MOST_POINTS = 4000;
  const REFERENCE = "#222222", ESTIMATE = "#d55e00", OUTSIDE = "#d9dee3";
  const byId = id => document.getElementById(id);
  const trials = JSON.parse(byId("zoom-trials").textContent);
  let views = [], drawing = Promise.resolve();
  async function unpacked(text, step_nm) {
    const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    const steps = new Int16Array(await new Response(stream).arrayBuffer());
    for (let frame = 1; frame < steps.length; frame++) steps[frame] += steps[frame - 1];
    return Float32Array.from(steps, step => step === UNKNOWN ? NaN : step * step_nm);
  }

  // Of more frames than a screen can show, each interval's lowest and highest are kept, so that no peak is lost.
  function thinned(values, first, last) {
    const width = Math.max(1, Math.ceil(2 * (last - first) / MOST_POINTS));
    const frames = [];
    for (let start = first; start <= last; start += width) {
      let low = start, high = start;
      for (let frame = start; frame < Math.min(start + width, last + 1); frame++) {
        if (values[frame] < values[low] || isNaN(values[low])) low = frame;
        if (values[frame] > values[high] || isNaN(values[high])) high = frame;
      }
      frames.push(...new Set([Math.min(low, high), Math.max(low, high)]));
    }
    return frames;
  }

  // The band as one polygon for each unbroken interval
  function band(frames, time_s, { estimate, margin }) {
    const parts = [[]];
    for (const frame of frames) {
      if (isNaN(estimate[frame] + margin[frame])) parts.push([]);
      else parts.at(-1).push(frame);
    }
    const drawn = parts.filter(part => part.length > 1);
    const round = (part, there, back) => [...part.map(there), ...part.map(back).reverse()];
    const edge = sign => frame => estimate[frame] + sign * margin[frame];
    return { xs: drawn.map(part => round(part, time_s, time_s)), ys: drawn.map(part => round(part, edge(1), edge(-1))) };
  }

  async function panel(trial, joint, x_range) {
    const series = {};
    for (const [name, text] of Object.entries(joint.series)) series[name] = await unpacked(text, joint.step_nm);
    const time_s = frame => trial.start_s + frame / trial.rate_hz;
    const tools = ["xbox_zoom", "xwheel_zoom", "xpan", "reset"];
    const axes = { x_range, x_axis_label: "Time (s)", y_axis_label: joint.label };
    const plot = Bokeh.Plotting.figure({ ...axes, tools, height: 260, sizing_mode: "stretch_width" });
    plot.toolbar.logo = null;
    plot.toolbar.active_drag = plot.toolbar.tools[0];
    plot.yaxis.axis_label_text_font_style = plot.xaxis.axis_label_text_font_style = "normal";
    const empty = columns => new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map(name => [name, []])) });
    const shade = empty(["xs", "ys"]), lines = { reference: empty(["x", "y"]), estimate: empty(["x", "y"]) };
    const outside = { x0: trial.outside_s.map(ends => ends[0]), x1: trial.outside_s.map(ends => ends[1]) };
    if (outside.x0.length) plot.vstrip({ ...outside, fill_color: OUTSIDE, fill_alpha: 0.5, line_color: null });
    plot.patches({ field: "xs" }, { field: "ys" }, { source: shade, fill_color: ESTIMATE, fill_alpha: 0.2, line_color: null });
    for (const [name, line_color] of [["reference", REFERENCE], ["estimate", ESTIMATE]]) {
      plot.line({ field: "x" }, { field: "y" }, { source: lines[name], line_color, line_width: 1.5 });
    }

    function show() {
      const frame = at_s => Math.min(Math.max(Math.round((at_s - trial.start_s) * trial.rate_hz), 0), trial.frames - 1);
      const first = Math.max(frame(x_range.start) - 1, 0), last = Math.min(frame(x_range.end) + 1, trial.frames - 1);
      for (const [name, source] of Object.entries(lines)) {
        if (!series[name]) continue;
        const frames = thinned(series[name], first, last);
        source.data = { x: frames.map(time_s), y: frames.map(index => series[name][index]) };
        if (name === "estimate" && series.margin) shade.data = band(frames, time_s, series);
      }
    }
    x_range.change.connect(show);
    show();
    return plot;
  }

  async function draw() {
    const trial = trials[byId("zoom-trial").selectedIndex];
    const ends_s = [trial.start_s, trial.start_s + Math.max(trial.frames - 1, 1) / trial.rate_hz];
    const x_range = new Bokeh.Range1d({ start: ends_s[0], end: ends_s[1], bounds: ends_s, min_interval: 0.05 });
    const describe = () => {
      const rate = trial.is_thinned ? `, thinned to ${trial.rate_hz.toFixed(0)} Hz to keep the page small` : "";
      byId("zoom-shown").textContent = `${x_range.start.toFixed(2)} to ${x_range.end.toFixed(2)} s${rate}`;
    };
    x_range.change.connect(describe);
    const plots = await Promise.all(trial.joints.map(joint => panel(trial, joint, x_range)));
    views.forEach(view => view.remove());
    byId("zoom-plots").replaceChildren();
    views = await Bokeh.Plotting.show(plots, byId("zoom-plots"));
    describe();
  }

  const drawNext = () => drawing = drawing.then(draw);  // one at a time, however fast the reader chooses
  byId("zoom-trial").addEventListener("change", drawNext);
  drawNext();
})();
