"""Accuracy studies, whose figures docs/validation.md gives. Run each as `python -m validation.NAME`."""
