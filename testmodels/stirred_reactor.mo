model StirredReactor "An exothermic reaction in a cooled tank: two stable steady states and a saddle"
  parameter Real Da = 0.04 "Damkoehler number";
  parameter Real B = 8 "Adiabatic temperature rise";
  parameter Real beta = 0.05 "Heat transfer coefficient";
  input Real coolant(start = 0) "Scaled coolant temperature";
  Real conversion(min = 0, max = 1);
  Real temperature "Scaled; its bounds follow from the equations";
  Real rate;
equation
  rate = Da*(1 - conversion)*exp(temperature);
  der(conversion) = rate - conversion;
  der(temperature) = B*rate - temperature - beta*(temperature - coolant);
end StirredReactor;
