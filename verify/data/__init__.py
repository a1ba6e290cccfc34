"""The data model: observables, datasets and their sample statistics."""
