# `make docs` builds the manual. docs/tools/hooks.py adds the README, the labs, the equations and the generated reference.
site_name: ffmpcc
site_dir: build/docs
strict: true
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
extra_css: [style.css]

nav:
  - Getting started:
      - Home: index.md
      - Tutorial: tutorial.md
      - concepts.md
      - i-want-to.md
      - Labs:
          - Overview: labs.md
          - labs/1_quadrotor.md
          - labs/2_contouring.md
          - labs/3_formation.md
          - labs/4_radio.md
          - labs/5_learning.md
          - labs/6_obstacles.md
  - Guides:
      - Fly and compare: [scenarios.md, obstacles.md, policies.md, benchmark.md, seeing.md]
      - Try an idea: [how-to.md, extending.md]
      - Learn: [learning.md, libraries.md, differentiable.md, gradients.md]
      - Go beyond our simulator: [simulators.md, px4.md, logs.md]
      - Develop: [contributing.md, architecture.md, kernels.md]
  - Explanation:
      - How it works: [method.md, score.md, neural.md, adaptive.md, solvers.md]
      - What was measured: [leaderboard.md, results.md, speed.md, tuning.md]
  - Reference:
      - Overview: reference.md
      - environment.md
      - conditions.md
      - vehicles.md
      - path-files.md
      - limits.md
      - caching.md
      - platforms.md
      - glossary.md
      - From the source:
          - reference/ffmpcc_env.md
          - reference/ffmpcc_agents.md
          - reference/settings.md
          - reference/options.md
          - reference/commands.md

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # it would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, navigation.tabs.sticky]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

extra:
  generator: false
  homepage: index.html  # the logo's link, which from the disk must name a file
  polyfills: [search/on_disk.js]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., build/sources]
          options:
            docstring_options: {warnings: false}  # tests/test_reference.py checks the docstrings
            extensions: [docs/tools/defaults.py]
            filters: ["!^_", "!^model_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as repository hosts make anchors
