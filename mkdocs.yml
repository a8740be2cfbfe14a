site_name: brainseg-torch
site_description: Brain MRI tissues, structures, thickness, lesions and change in PyTorch
copyright: Research software, not a medical device.
site_dir: build/site
use_directory_urls: false  # So that the site also opens from a folder.

theme:
  name: material
  font: false  # No page loads anything from the network.
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Tutorials:
      - One scan: tutorials/one-scan.md
      - A cohort and group maps: tutorials/cohort.md
      - Training on your labels: tutorials/own-labels.md
      - Your own module in EM: tutorials/own-module.md
  - Coming from other tools:
      - FreeSurfer, CAT12, SPM, ANTs: other-tools.md
      - FSL FAST: fast.md
  - Guide:
      - Segmenting: segmenting.md
      - Outputs and quality control: outputs.md
      - Checking and correcting: editing.md
      - Structures, VBM and lesions: measures.md
      - Pathology: pathology.md
      - Cortical surfaces: surfaces.md
      - Longitudinal change: longitudinal.md
      - Atlases: atlases.md
      - Cohorts, clusters and BIDS: cohorts.md
      - Standard errors and controls: certainty.md
      - Exporting: exporting.md
      - Training: training.md
      - Building on it: extending.md
  - Reference:
      - Python API: api.md
      - Methods: methods.md
      - Model card: model-card.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Glossary: glossary.md
      - Changelog: changelog.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/site_links.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # One entry of a docstring may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
