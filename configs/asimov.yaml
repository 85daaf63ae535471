# An asimov blueprint for one analysis of an event that your project has already:
#   asimov apply --file configs/asimov.yaml --event GW150914_095045
# The data, PSDs, calibration and priors are the event's. If another analysis makes the PSDs, name
# it under `needs`.
kind: analysis
name: heterodyne-IMRPhenomXPHM-SpinTaylor
pipeline: bilby
comment: GWTC-4's waveform model, with the heterodyned likelihood and its sampler
waveform:
  approximant: IMRPhenomXPHM
  arguments:
    PhenomXPrecVersion: 320
    PhenomXPFinalSpinMod: 2
    PhenomXHMReleaseVersion: 122022
likelihood:
  type: bilby_heterodyne.relative.HeterodynedGravitationalWaveTransient
sampler:
  sampler: heterodyne_mcmc
  # bilby_pipe's template keeps 20,000 samples in the final result.
  parallel jobs: 3
  sampler kwargs:
    nsamples: 6700
scheduler:
  request cpus: 1
