"""A LightningModule for each model, and what their steps share."""
