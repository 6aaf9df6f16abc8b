import functools

from beartype import BeartypeConf, beartype


def checked(function):
    """Checks the functions that take or return tensors. Settings check themselves."""
    if "Tensor" not in str(function.__annotations__):
        return function
    # Beartype knows Self only where it checks a whole class.
    if "Self" in str(function.__annotations__.get("return")):
        del function.__annotations__["return"]
    # Building every check at import would cost each test process seconds, and many are never called.
    build = functools.cache(lambda: beartype(conf=BeartypeConf(is_pep484_tower=True))(function))
    return functools.wraps(function)(lambda *arguments, **keywords: build()(*arguments, **keywords))
