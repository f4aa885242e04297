"""The method of Das, Hajian & Spergel: prewhiten with one stencil, taper, and undo the coupling exactly."""
