// The small part of the Modelica Standard Library that modelc supplies.
// library.py adds the packages that have files of their own.
package Modelica
  package Icons "Every other name in it is an empty class"
    type TypeReal = Real;
    type TypeInteger = Integer;
    type TypeBoolean = Boolean;
    type TypeString = String;
  end Icons;

  package Blocks
    package Icons
      partial block Block end Block;
      partial block BooleanBlock end BooleanBlock;
      partial block DiscreteBlock end DiscreteBlock;
      partial block IntegerBlock end IntegerBlock;
      partial block PartialBooleanBlock end PartialBooleanBlock;
    end Icons;

    package Interfaces
      connector RealInput = input Real;
      connector RealOutput = output Real;
      connector BooleanInput = input Boolean;
      connector BooleanOutput = output Boolean;
      connector IntegerInput = input Integer;
      connector IntegerOutput = output Integer;
      connector RealVectorInput = input Real;
      connector RealVectorOutput = output Real;
      connector BooleanVectorInput = input Boolean;
      connector IntegerVectorInput = input Integer;
      partial block BlockIcon end BlockIcon;
      partial block SO RealOutput y; end SO;
      partial block SISO RealInput u; RealOutput y; end SISO;
      partial block SI2SO RealInput u1, u2; RealOutput y; end SI2SO;
      partial block MO parameter Integer nout(min = 1) = 1; RealOutput y[nout]; end MO;
      partial block MISO parameter Integer nin = 1; RealInput u[nin]; RealOutput y; end MISO;
      partial block SIMO parameter Integer nout = 1; RealInput u; RealOutput y[nout]; end SIMO;
      partial block MIMO
        parameter Integer nin = 1, nout = 1;
        RealInput u[nin];
        RealOutput y[nout];
      end MIMO;
    end Interfaces;

    package Types
      type Init = enumeration(NoInit, SteadyState, InitialState, InitialOutput);
    end Types;
  end Blocks;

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
