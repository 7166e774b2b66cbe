"""One table model rendered as text, Markdown, HTML and LaTeX; plots."""
