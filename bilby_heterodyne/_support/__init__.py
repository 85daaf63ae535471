"""Small services with no physics in them: types, compiling, files, options and progress."""
