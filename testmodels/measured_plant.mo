// Known answer: every variable is observable but the two purge flows, and their two heat flows.
model MeasuredPlant "Heaters with bypasses in series, with more measurements than they need"
  constant Integer n = 6 "Heaters";
  parameter Real cp = 4.2, Kv = 2, UA = 0.42, T_steam = 400;
  parameter Real F_feed = 10, T_feed = 300 "Measured";
  parameter Real dp[n] = fill(9, n) "Measured across each heater";
  parameter Real share[n] = fill(0.4, n) "Measured: the fraction that takes the bypass";
  parameter Real duty[n] = fill(40, n) "Measured on the steam side";
  parameter Real T_mixed[n] = {301, 302, 303, 304, 305, 306} "Measured after each mixer";
  Real F[n + 1], T[n + 1] "Between the units";
  Real F_hot[n], F_bypass[n], T_hot[n], Q[n];
  Real purge[2], purge_heat[2];
equation
  for k in 1:n loop
    F_hot[k]^2 = Kv^2*dp[k];
    Q[k] = cp*F_hot[k]*(T_hot[k] - T[k]);
    Q[k] = UA*(T_hot[k] - T[k])/log((T_steam - T[k])/(T_steam - T_hot[k]));
    F[k + 1]*T[k + 1] = F_hot[k]*T_hot[k] + F_bypass[k]*T[k];
    F[k] = F_hot[k] + F_bypass[k];
    F[k + 1] = F_hot[k] + F_bypass[k];
    F_bypass[k] = share[k]*F[k];
    Q[k] = duty[k];
    T[k + 1] = T_mixed[k];
  end for;
  F[1] = F_feed;
  T[1] = T_feed;
  F[n + 1] = purge[1] + purge[2];
  purge_heat = cp*purge*T[n + 1];
end MeasuredPlant;
