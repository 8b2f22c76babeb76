// A cylinder just off the axis of a channel: the benchmark of Schäfer and Turek, in diameters.
// gmsh -2 cylinder.geo
// gmsh -2 -setnumber h 1.1 -setnumber outlet 6 cylinder.geo -o cylinder_coarse.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.67, outlet = 20 ];

Rectangle(1) = {-2, -2, 0, outlet + 2, 4.1};
Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };

e = 0.01;
cylinder() = Curve In BoundingBox{-0.5 - e, -0.5 - e, -e, 0.5 + e, 0.5 + e, e};
Physical Surface("fluid", 1) = {3};
Physical Curve("inlet", 2) = Curve In BoundingBox{-2 - e, -3, -e, -2 + e, 3, e};
Physical Curve("outlet", 3) = Curve In BoundingBox{outlet - e, -3, -e, outlet + e, 3, e};
Physical Curve("walls", 4) = Curve In BoundingBox{-3, -2 - e, -e, outlet + 1, -2 + e, e};
Physical Curve("walls", 4) += Curve In BoundingBox{-3, 2.1 - e, -e, outlet + 1, 2.1 + e, e};
Physical Curve("cylinder", 5) = {cylinder()};

// The cells are finest at the cylinder, and grow more slowly downstream than across the flow.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * Min(1, 0.1 + 0.22 * Sqrt(y^2 + Min(x, 0)^2 + Max(x, 0) / 2))", h);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
