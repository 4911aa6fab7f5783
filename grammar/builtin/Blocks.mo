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
    type Smoothness = enumeration(
      LinearSegments, ContinuousDerivative, ConstantSegments, MonotoneContinuousDerivative1,
      MonotoneContinuousDerivative2, ModifiedContinuousDerivative);
    type Extrapolation = enumeration(HoldLastPoint, LastTwoPoints, Periodic, NoExtrapolation);
    type TimeEvents = enumeration(Always, AtDiscontinuities, NoTimeEvents);

    // grammar/evaluation/lookups.py knows these three by their names, and the order of their inputs.
    class ExternalCombiTable1D
      extends ExternalObject;
      function constructor
        input String tableName, fileName;
        input Real table[:, :];
        input Integer columns[:];
        input Smoothness smoothness;
        input Extrapolation extrapolation;
        input Boolean verboseRead;
        input String delimiter;
        input Integer nHeaderLines;
        output ExternalCombiTable1D handle;
        external;
      end constructor;
    end ExternalCombiTable1D;

    class ExternalCombiTable2D
      extends ExternalObject;
      function constructor
        input String tableName, fileName;
        input Real table[:, :];
        input Smoothness smoothness;
        input Extrapolation extrapolation;
        input Boolean verboseRead;
        input String delimiter;
        input Integer nHeaderLines;
        output ExternalCombiTable2D handle;
        external;
      end constructor;
    end ExternalCombiTable2D;

    class ExternalCombiTimeTable
      extends ExternalObject;
      function constructor
        input String tableName, fileName;
        input Real table[:, :], startTime;
        input Integer columns[:];
        input Smoothness smoothness;
        input Extrapolation extrapolation;
        input Real shiftTime;
        input TimeEvents timeEvents;
        input Boolean verboseRead;
        input String delimiter;
        input Integer nHeaderLines;
        output ExternalCombiTimeTable handle;
        external;
      end constructor;
    end ExternalCombiTimeTable;
  end Types;
end Blocks;
