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
# Paths are from the project's root.
nav:
  - Overview: README.md
  - Tutorial:
      - docs/tutorial.md
      - docs/concepts.md
  - For operators:
      - docs/operator/level.md
      - docs/operator/security.md
      - docs/operator/plans.md
      - docs/operator/advice.md
      - docs/operator/console.md
  - For planners:
      - docs/planner/ahead.md
      - docs/planner/studies.md
      - docs/planner/calibration.md
      - docs/planner/grid2op.md
  - For integrators:
      - docs/integrator/daemon.md
      - docs/integrator/feeds.md
      - docs/integrator/runbook.md
  - Reference:
      - docs/reference/commands.md
      - docs/reference/python.md
      - docs/reference/settings.md
      - docs/reference/formats.md
      - docs/reference/tables.md
      - docs/reference/limits.md
      - docs/reference/events.md
      - docs/reference/results.md
      - CHANGELOG.md
  - Method:
      - docs/method/model.md
      - docs/method/search.md
      - docs/method/ac.md
      - docs/method/performance.md
  - Developing:
      - docs/architecture.md
      - CONTRIBUTING.md
