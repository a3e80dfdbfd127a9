// Sets a text to find out whether the available fonts have its glyphs.
#sys.inputs.text
