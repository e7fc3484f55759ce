"""The classic unfolded networks: LISTA, ALISTA, LAMP and LVAMP. They share MMV-AMP's records and its row denoiser."""
