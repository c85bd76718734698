site_name: atlas_jax
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
extra_css: [site.css]
markdown_extensions:
  - tables
  - fenced_code
  - codehilite: {noclasses: true, guess_lang: false}
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            merge_init_into_class: true
            # A documented member is a promise, so only these are shown.
            filters:
              - ^(base|distance|features)$
              - ^(delta|metric|net|report|scales|decode|encode|smooth|step|shape)$
              - ^(duration|lost|method|times)$
              - ^(learn|errors|along|regions|density|current|sample)$
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - gallery.md
  - simulators.md
  - coordinates.md
  - scales.md
  - exploring.md
  - data.md
  - statistics.md
  - mechanisms.md
  - gradients.md
  - devices.md
  - problems.md
  - method.md
  - results.md
  - experiments.md
  - upgrading.md
  - file-format.md
  - reference.md
  - contributing.md
