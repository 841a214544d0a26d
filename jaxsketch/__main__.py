from jaxsketch.cli import main

main(prog_name="jaxsketch")
