"""Text and tables as LaTeX, HTML, Markdown and CSV, for both fits and studies."""
