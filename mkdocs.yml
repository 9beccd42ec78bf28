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
  - Learn:
      - first-study.md
      - real-person.md
      - choosing.md
      - gallery.md
      - glossary.md
  - Use:
      - commands.md
      - notes.md
      - study-file.md
      - formats.md
      - without-plates.md
      - dynamometers.md
      - wearables.md
      - live.md
      - faults.md
      - cohorts.md
      - ceinms.md
  - Methods:
      - envelopes.md
      - methods.md
      - torque.md
      - loads.md
      - angles.md
      - papers.md
  - Evidence:
      - accuracy.md
      - speed.md
      - limits.md
      - references.md
  - Program:
      - api.md
      - reference.md
      - plugins.md
      - development.md
      - contributing.md
