site_name: fbmreg
site_description: Subpixel registration of remote sensing scenes, with its error in pixels
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - Tutorial:
      - installation.md
      - first-registration.md
  - How-to guides:
      - recipes.md
      - assessing.md
      - unlike-sensors.md
      - cameras.md
      - moving-ground.md
      - tracking.md
      - velocities.md
      - batch.md
      - each-band.md
      - hyperion.md
      - spectrometers.md
      - python.md
  - Explanation:
      - accuracy.md
      - speed.md
      - method.md
      - estimator.md
  - Reference:
      - commands.md
      - inputs.md
      - products.md
      - files.md
      - api.md
      - glossary.md
      - contributing.md
