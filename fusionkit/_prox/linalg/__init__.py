"""The linear systems of ADMM, SSNAL and the interior point, and flows along forests."""
