"""The dynamic regression, for days, hours and long histories. Its cost is linear in their length.

    g(yₜ) = levelₜ + Σⱼ zₜⱼ·xₜⱼ + εₜ

Each column z is a wave, an indicator or a driver, and its coefficient x is constant or an autoregression. That is a
Gaussian process whose every term fades with the lag, in the form that a Kalman filter computes.
"""
