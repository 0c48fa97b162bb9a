"""The dataset: photons with their index, response, exposure and background models, and how it is opened."""
