# Cappabianco 2010.
name: opf
method:
  type: opf
  reference: {type: white_matter}
