"""Lightning modules, data and callbacks that train the bundles."""
