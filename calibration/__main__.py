import sys
from importlib import import_module

if __name__ == "__main__":
    for family in sys.argv[1:] or ("multifractal", "roughness"):
        import_module(f"calibration.{family}").calibrate()
