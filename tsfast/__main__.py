from tsfast.cli import main

main()
