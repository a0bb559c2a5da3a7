"""Accuracy studies, whose figures docs/methods/validation.md gives. Run each as `python -m validation.NAME`."""
