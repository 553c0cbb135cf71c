// The gallery's L-shape, raised to a height of 1.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 2, 2};
Rectangle(2) = {0, -1, 0, 1, 1};
shape[] = BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;};
Extrude{0, 0, 1}{Surface{shape[]};}
