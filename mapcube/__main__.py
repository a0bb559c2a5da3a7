from mapcube.cli import main

main()
