"""How right the results are: on sick brains, in standard spaces, after fine-tuning, and part by part."""
