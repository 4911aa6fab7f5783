// Known answer: Series is singular with both switches open; Changeover is nonsingular.
model Series "Two ideal switches in series: with both open, nothing sets the voltage between them"
  input Boolean open1, open2;
  Real v1, v2, i;
equation
  v1 + v2 + 10*i = 5;
  0 = if open1 then i else v1;
  0 = if open2 then i else v2;
end Series;

model Changeover "The same, but one condition drives both, so they are never open together"
  input Boolean up;
  Real v1, v2, i;
equation
  v1 + v2 + 10*i = 5;
  0 = if up then i else v1;
  0 = if not up then i else v2;
end Changeover;
