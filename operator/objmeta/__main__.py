from objmeta.cli.main import main

main()
