# Cappabianco 2010.
name: opf
method:
  type: opf
  bias: {type: white_matter}
