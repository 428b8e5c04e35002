# `make docs` builds this site into site/. Any warning fails the build.
site_name: gridrisk
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - docs/site.css
hooks:
  - docs/site_layout.py
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [daemon, adapters, engine]
          options:
            preload_modules: [gridrisk_engine, gridrisk_adapters]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_labels: false
            show_bases: false
            inherited_members: true
            members_order: source
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
            show_if_no_docstring: true
            filters: ["!^_"]
# Paths are from the project's root. A page that is not listed here is added to the last section.
nav:
  - Overview: README.md
  - Learning:
      - docs/tutorial.md
      - docs/concepts.md
  - Using:
      - docs/commands.md
      - docs/formats.md
      - docs/level.md
      - docs/security.md
      - docs/limits.md
      - docs/plans.md
      - docs/advice.md
      - docs/ahead.md
      - docs/studies.md
      - docs/calibration.md
  - Running live:
      - docs/console.md
      - docs/feeds.md
      - docs/daemon.md
      - docs/runbook.md
  - Reference:
      - docs/python.md
      - docs/settings.md
      - docs/tables.md
      - docs/results.md
      - docs/events.md
      - CHANGELOG.md
  - Developing:
      - docs/architecture.md
      - CONTRIBUTING.md
  - How it works, and how well:
      - docs/model.md
      - docs/method.md
      - docs/ac.md
      - docs/performance.md
      - docs/openrao.md
      - docs/grid2op.md
