// The names that Modelica.Units had before version 4 of the library.
package SIunits
  extends Units.SI;

  package Conversions
    extends Units.Conversions;
    package NonSIunits = Units.NonSI;
  end Conversions;
end SIunits;
