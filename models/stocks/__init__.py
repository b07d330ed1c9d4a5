"""The bundled stocks: their data, arranged as the inputs of the models, and the catalogue that names them."""
