from jaxtex.cli import main

main()
