from nmsgarment.cli import main

main()
