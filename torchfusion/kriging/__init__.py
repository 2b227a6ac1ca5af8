"""The closed form, on a batch and with no branch on a value. `FusionLayer` and the method "closed_form" both run it."""
