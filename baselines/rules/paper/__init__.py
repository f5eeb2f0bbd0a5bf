"""The rules that Van Oyen and Duenyas (1992) compare."""
