"""Text that programs export in layouts of their own: COMSOL, Geosoft, GSLIB, PNEZD and Tecplot."""
