from ._trainer import main

main()
