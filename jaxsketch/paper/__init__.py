"""The study of Kuzborskij, Cella and Cesa-Bianchi, behind `jaxsketch paper`. Not a public API."""
