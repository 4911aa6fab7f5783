package Tables
  block CombiTable1Ds "Several columns at one abscissa"
    extends Interfaces.SIMO(final nout = size(columns, 1));
    extends Internal.Curves;
  equation
    y = {Internal.curve(tableID, k, u) for k in 1:nout};
    Internal.warnOutside(warns, u, u_min, u_max);
  end CombiTable1Ds;

  block CombiTable1Dv "Each column at an abscissa of its own"
    extends Internal.Curves;
    final parameter Integer n = size(columns, 1);
    Interfaces.RealInput u[n];
    Interfaces.RealOutput y[n];
  equation
    for k in 1:n loop
      y[k] = Internal.curve(tableID, k, u[k]);
      Internal.warnOutside(warns, u[k], u_min, u_max);
    end for;
  end CombiTable1Dv;

  block CombiTable2Ds "The first column holds u1, and the first row u2"
    extends Interfaces.SI2SO;
    extends Internal.Surface;
  equation
    y = Internal.surface(tableID, u1, u2);
    Internal.warnOutside(warns, u1, u_min[1], u_max[1]);
    Internal.warnOutside(warns, u2, u_min[2], u_max[2]);
  end CombiTable2Ds;

  block CombiTable2Dv "One surface at several points"
    extends Internal.Surface;
    parameter Integer n = 1;
    Interfaces.RealInput u1[n], u2[n];
    Interfaces.RealOutput y[n];
  equation
    for k in 1:n loop
      y[k] = Internal.surface(tableID, u1[k], u2[k]);
      Internal.warnOutside(warns, u1[k], u_min[1], u_max[1]);
      Internal.warnOutside(warns, u2[k], u_min[2], u_max[2]);
    end for;
  end CombiTable2Dv;

  // The names before version 4 of the library.
  block CombiTable1D = CombiTable1Dv;
  block CombiTable2D = CombiTable2Ds;

  package Internal
    partial block Data
      parameter Boolean tableOnFile = false;
      parameter Real table[:, :] = fill(0.0, 0, 2);
      parameter String tableName = "NoName", fileName = "NoName", delimiter = ",";
      parameter Integer nHeaderLines = 0;
      parameter Boolean verboseRead = true, verboseExtrapolation = false;
      parameter Types.Smoothness smoothness = Types.Smoothness.LinearSegments;
      parameter Types.Extrapolation extrapolation = Types.Extrapolation.LastTwoPoints;
    protected
      final parameter String file = if tableOnFile then fileName else "NoName";
      final parameter Boolean warns = verboseExtrapolation
        and extrapolation <= Types.Extrapolation.LastTwoPoints annotation(Evaluate = true);
    end Data;

    partial block Curves
      extends Data;
      parameter Integer columns[:] = 2:size(table, 2);
      final parameter Real u_min = first(tableID), u_max = last(tableID);
    protected
      parameter Types.ExternalCombiTable1D tableID = Types.ExternalCombiTable1D(
        tableName, file, table, columns, smoothness, extrapolation, false, delimiter, nHeaderLines);
    end Curves;

    partial block Surface
      extends Data;
      final parameter Real u_min[2] = firstOfBoth(tableID), u_max[2] = lastOfBoth(tableID);
    protected
      parameter Types.ExternalCombiTable2D tableID = Types.ExternalCombiTable2D(
        tableName, file, table, smoothness, extrapolation, false, delimiter, nHeaderLines);
    end Surface;

    function warnOutside
      input Boolean wanted;
      input Real u, low, high;
    algorithm
      assert(not wanted or u >= low and u <= high, "a table extrapolates", AssertionLevel.warning);
    end warnOutside;

    function curve
      input Real handle;
      input Integer column;
      input Real u;
      output Real y;
      external "C" y = ModelicaStandardTables_getValue(handle, column, u);
    end curve;

    function surface
      input Real handle, u1, u2;
      output Real y;
      external "C" y = ModelicaStandardTables_getValue(handle, u1, u2);
    end surface;

    function first
      input Real handle;
      output Real u;
      external "C" u = ModelicaStandardTables_minimumAbscissa(handle);
    end first;

    function last
      input Real handle;
      output Real u;
      external "C" u = ModelicaStandardTables_maximumAbscissa(handle);
    end last;

    function firstOfBoth
      input Real handle;
      output Real u[2];
      external "C" ModelicaStandardTables_minimumAbscissa(handle, u);
    end firstOfBoth;

    function lastOfBoth
      input Real handle;
      output Real u[2];
      external "C" ModelicaStandardTables_maximumAbscissa(handle, u);
    end lastOfBoth;
  end Internal;
end Tables;
