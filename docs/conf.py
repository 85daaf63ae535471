"""The manual's Sphinx settings. Build it with `sphinx-build -W docs build/html`."""

import bilby_heterodyne

project = html_title = "bilby_heterodyne"
release = bilby_heterodyne.__version__
copyright = "The bilby_heterodyne developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
napoleon_use_ivar = True
# Browsers draw MathML by themselves, so the equations need nothing from the network.
katex_options = "output: 'mathml',"
katex_css_path = "katex-math.css"
