from adprun.cli import main

main()
