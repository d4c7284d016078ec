from fbmreg.cli import main

main()
