"""Scripts behind the manual's figures. Run each from the root with ``python -m``."""
