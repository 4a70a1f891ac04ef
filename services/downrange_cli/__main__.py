from downrange_cli.main import run

run()
