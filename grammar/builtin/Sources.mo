package Sources
  block CombiTimeTable "Columns over time. A repeated time is a jump."
    extends Interfaces.MO(final nout = max(size(columns, 1), size(offset, 1)));
    extends Tables.Internal.Data;
    parameter Integer columns[:] = 2:size(table, 2);
    parameter Real timeScale(min = Modelica.Constants.eps) = 1;
    parameter Real offset[:] = {0};
    parameter Real startTime = 0 "Before it, the output is the offset";
    parameter Real shiftTime = startTime "Added to the first column";
    parameter Types.TimeEvents timeEvents = Types.TimeEvents.Always;
    final parameter Real t_minScaled = Tables.Internal.first(tableID);
    final parameter Real t_maxScaled = Tables.Internal.last(tableID);
    final parameter Real t_min = timeScale*t_minScaled, t_max = timeScale*t_maxScaled;
  protected
    parameter Types.ExternalCombiTimeTable tableID = Types.ExternalCombiTimeTable(
      tableName, file, table, startTime/timeScale, columns, smoothness, extrapolation,
      shiftTime/timeScale, timeEvents, false, delimiter, nHeaderLines);
  equation
    for k in 1:nout loop
      y[k] = offset[min(k, size(offset, 1))] + Tables.Internal.curve(tableID, k, time/timeScale);
    end for;
    Tables.Internal.warnOutside(warns, time - shiftTime, t_min, t_max);
  end CombiTimeTable;
end Sources;
