"""The baseline for a final run: one DuckDB query over Parquet files in a folder.

Run it as a script.
"""

import json
import os
import sys

import duckdb

# Figures are whole millionths. The synthetic market's products fit 64 bits, which is DuckDB's
# fastest case.
SPOT = """
SELECT resource, sum(price * mwh) AS amount
FROM 'readings.parquet' JOIN 'prices.parquet' USING (resource, interval_end) GROUP BY ALL
"""
NETTED = f"""
WITH spot AS ({SPOT}), contracted AS (
    SELECT seller, buyer, sum(s.price * mwh) AS sold, sum(b.price * mwh) AS bought
    FROM 'contracts.parquet' c
    JOIN 'prices.parquet' s ON s.resource = seller AND s.interval_end = c.interval_end
    JOIN 'prices.parquet' b ON b.resource = buyer AND b.interval_end = c.interval_end
    GROUP BY ALL
)
SELECT participant, sum(amount) FROM (
    FROM spot UNION ALL SELECT seller, -sold FROM contracted
    UNION ALL SELECT buyer, bought FROM contracted
) JOIN 'owners.parquet' USING (resource) GROUP BY ALL
"""

if __name__ == "__main__":
    os.chdir(sys.argv[1])
    duckdb.execute("SET enable_progress_bar = false")
    print(json.dumps(dict(duckdb.sql(SPOT if "spot" in sys.argv[2:] else NETTED).fetchall())))
