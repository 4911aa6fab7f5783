// The small part of the Modelica Standard Library that modelc supplies.
// library.py adds the packages that have files of their own.
package Modelica
  package Icons "Every other name in it is an empty class"
    type TypeReal = Real;
    type TypeInteger = Integer;
    type TypeBoolean = Boolean;
    type TypeString = String;
  end Icons;

  package Electrical
    package Analog
      package Interfaces
        connector Pin Units.SI.Voltage v; flow Units.SI.Current i; end Pin;
        connector PositivePin = Pin;
        connector NegativePin = Pin;
      end Interfaces;
    end Analog;
  end Electrical;

  package Thermal
    package HeatTransfer
      package Interfaces
        connector HeatPort Units.SI.Temperature T; flow Units.SI.HeatFlowRate Q_flow; end HeatPort;
        connector HeatPort_a = HeatPort;
        connector HeatPort_b = HeatPort;
      end Interfaces;
    end HeatTransfer;
  end Thermal;

  package Utilities
    package Streams
      function print input String string = "", fileName = ""; external; end print;
      function error input String string; algorithm assert(false, string); end error;
    end Streams;
  end Utilities;
end Modelica;
