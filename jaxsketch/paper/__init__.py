"""The study that `jaxsketch paper` repeats. It is not a public API.

References:
    Kuzborskij, Cella and Cesa-Bianchi, "Efficient Linear Bandits through Matrix Sketching", 2019.
"""
