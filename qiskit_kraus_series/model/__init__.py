"""What is simulated: reading the user's input, and finding the structure in it.

``system.LindbladSystem`` checks the input once, and holds each operator in one of the two
``forms``. It splits into independent ``blocks``, which are all that the rest of the package sees of
it. A block knows its ``sites`` and its local ``terms``. The folder ``varying`` adds dependence on
time and on parameters, ``memory`` adds non-Markovian baths, and ``generators`` reads a Liouvillian
that is given whole.
"""
