version: v2
lint:
  use: [STANDARD, COMMENTS]
  # Estimate and Monitor share WaveformRequest and HemodynamicsResponse on purpose.
  ignore_only:
    RPC_REQUEST_RESPONSE_UNIQUE: [hemo/v1/hemodynamics.proto]
    RPC_REQUEST_STANDARD_NAME: [hemo/v1/hemodynamics.proto]
    RPC_RESPONSE_STANDARD_NAME: [hemo/v1/hemodynamics.proto]
breaking:
  use: [FILE]
