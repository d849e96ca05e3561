# The site, which `make docs` builds from the notebooks' stored outputs.
project:
  type: website
  output-dir: _docs
  render:
    - nbs/index.ipynb # the first is the home page
    - nbs/**/*.ipynb
    - README.md
    - CHANGELOG.md

execute:
  enabled: false

website:
  title: reabc_nb
  page-navigation: true
  sidebar:
    style: docked
    search: true
    collapse-level: 1
    # A folder's notebooks are listed in the order of their numbers.
    contents:
      - text: Start here
        href: nbs/index.ipynb
      - text: Overview and install
        href: README.md
      - section: Guides
        contents: nbs/1_guides/*
      - section: The course
        contents: nbs/2_method/*
      - section: Models and worked examples
        contents: nbs/3_models/*
      - section: Experiments
        contents: nbs/4_experiments/*.ipynb
      - section: The library
        contents: nbs/5_library/**
      - text: Changes
        href: CHANGELOG.md

ipynb-filters:
  - site/cells.py

format:
  html:
    # Markdown as Jupyter reads it.
    from: markdown-smart-citations-implicit_figures+lists_without_preceding_blankline
    filters:
      - site/anchors.lua
    css: site/style.css
    toc: true
    toc-depth: 4 # down to each name in the reference
    tbl-colwidths: false
    grid:
      body-width: 1000px
    html-math-method:
      method: katex
      url: https://cdn.jsdelivr.net/npm/katex@0.16.22/dist/
