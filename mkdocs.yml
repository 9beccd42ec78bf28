site_name: nmsgarment
site_description: Ankle and knee torque from an EMG leg garment
strict: true
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: /site/
hooks: [docs/site/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: |
  /examples/
  /models/
  /osim_assets/
  /pipelines/

theme:
  name: material
  font: false  # nothing is loaded from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [manual.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^model_config$"]

nav:
  - Home: index.md
  - Start: [first-study.md, real-person.md, choosing.md, gallery.md]
  - How to:
      - compare-conditions.md
      - dynamometers.md
      - patient.md
      - without-plates.md
      - knee-loads.md
      - across-people.md
      - opensim.md
      - wearables.md
      - live.md
      - ceinms.md
  - Trust: [accuracy.md, limits.md, faults.md, measurements.md]
  - Look up: [commands.md, study-file.md, outcomes.md, cohorts.md, formats.md, notes.md, glossary.md]
  - Methods: [envelopes.md, methods.md, torque.md, loads.md, angles.md, papers.md, references.md]
  - Program: [api.md, reference.md, plugins.md, development.md, contributing.md]
